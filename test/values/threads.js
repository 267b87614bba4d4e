/** `spawn` and `inProcess`, with the exports of `zsmalloc/values` added to `lib`. */
import * as helpers from '../support/helpers.js';

const VALUES = JSON.stringify(helpers.urlOf('dist/lib/values.js'));
const withValues = (fn) => `async (lib, ...rest) => (${fn})({ ...lib, ...(await import(${VALUES})) }, ...rest)`;

export const spawn = (fn, data) => helpers.spawn(withValues(fn), data);
export const inProcess = (fn, nodeFlags) => helpers.inProcess(withValues(fn), nodeFlags);
