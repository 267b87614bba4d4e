/** The entry `zsmalloc/channel`. */
export type { Bytes, Signal } from '../arguments.js';
export type { OpenOptions, Pool, PoolOptions } from '../extension/index.js';
export { Channel } from './channel.js';
export type { ChannelOptions, Message } from './options.js';
