/** The entry `zsmalloc/channel`. */
export type { Bytes, Signal } from '../arguments.js';
export type { Codec, EncodingOption } from '../encodings/types.js';
export type { OpenOptions, Pool, PoolOptions } from '../extension/index.js';
export { Channel } from './channel.js';
export type {
  ChannelOpenOptions,
  ChannelOptions,
  ConsumeOptions,
  ConsumeSyncOptions,
  Message,
  Sendable,
} from './types.js';
