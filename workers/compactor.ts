/** The entry `zsmalloc/compactor-worker`, which makes the worker that loads it a compactor. */
import { serveCompactor } from '../src/compactor/service.js';

serveCompactor();
