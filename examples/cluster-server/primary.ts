// Runs the server under node:cluster, in place of pm2. It only starts processes, and knows nothing of the cache.
import cluster from 'node:cluster';
import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';

cluster.setupPrimary({ exec: fileURLToPath(new URL('./server.js', import.meta.url)) });
for (let i = 0; i < Number(process.env.WEB_CONCURRENCY ?? availableParallelism()); i++) cluster.fork();
// The pause keeps a server that cannot start from using up a core.
cluster.on('exit', () => setTimeout(() => cluster.fork(), 500));
