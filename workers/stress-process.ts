/** The file that each process of `zsmalloc stress --processes` runs. */
import { serveTask } from '../src/cli/stress/processes.js';

await serveTask();
