/** The file that piscina loads in each worker of `zsmalloc stress`. */
export { churn as default } from '../src/cli/stress/churn.js';
