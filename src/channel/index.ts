export { Channel } from './channel.js';
export type { ChannelOptions, Message } from './options.js';
