export { churn as default } from '../src/cli/stress/churn.js';
