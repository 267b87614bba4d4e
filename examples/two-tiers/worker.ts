import { parentPort, workerData } from 'node:worker_threads';
import KeyvRedis from '@keyv/redis';
import { Cacheable } from 'cacheable';
import { Keyv } from 'keyv';
import { SharedCache } from 'zsmalloc/cache';
import { KeyvSharedCache } from 'zsmalloc/keyv';

const shared = SharedCache.attach(workerData.buffer);
const cache = new Cacheable({
  primary: new Keyv({ store: new KeyvSharedCache(shared) }),
  secondary: new Keyv({ store: new KeyvRedis(workerData.redisUrl) }),
  // Nothing tells this process when another overwrites or deletes a key, so it may serve the old value for this long.
  ttl: '1m',
});

const { hits } = shared.stats();
let source = '';
await cache.getOrSet(workerData.key, async () => ((source = 'computed'), { total: 42 }));
source ||= shared.stats().hits > hits ? 'from the SharedCache' : 'from Redis';
await cache.disconnect();
parentPort?.postMessage(source);
