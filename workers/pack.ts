/** The file that piscina loads in each worker of `zsmalloc pack`. */
export { runTask as default } from '../src/cli/pack/tasks.js';
