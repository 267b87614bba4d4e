export { runTask as default } from '../src/cli/pack/tasks.js';
