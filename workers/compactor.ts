import { serveCompactor } from '../src/compactor/service.js';

serveCompactor();
