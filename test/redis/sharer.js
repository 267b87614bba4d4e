/** A process with a near cache on named memory. It runs the calls that its parent sends, or races until it is stopped. */
import { openSync, writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { SharedCache } from 'zsmalloc/cache';
import { nearCache } from 'zsmalloc/redis';
import { seeded } from '../../dist/src/cli/random.js';
import { CLIENTS } from './clients.js';
import { clock } from './model.js';

const { name, directory, kind, port, options } = JSON.parse(process.argv[2]);
const cache = SharedCache.open(name, { directory });
const near = await nearCache(cache, await CLIENTS[kind](port), { prefix: 'p:', ...options });

let lanes = [];
let isRacing = true;

/** Each event is written at once, so that a kill loses none. */
async function race({ log, seed, keys, ownKeys }, lane) {
  const file = openSync(log, 'a');
  const note = (event) => writeSync(file, `${JSON.stringify(event)}\n`);
  const random = seeded(seed + lane);
  const pick = (list) => list[random(list.length)];
  for (let count = 0; isRacing; await sleep(random(3))) {
    const start = clock();
    if (random(12) > 0) {
      const key = pick(keys);
      await near
        .get(key)
        .then((id) => note({ type: 'read', cache: name, key, id, start, end: clock() }), expectLinkError);
      continue;
    }
    const [id, key] = [`${process.pid}.${lane}.${count++}`, pick(ownKeys)];
    const isDelete = key.endsWith('deleted') && random(3) === 0;
    const ttlMs = key.endsWith('brief') ? 5 + random(50) : undefined;
    note({ type: 'write', cache: name, key, id, isDelete, ttlMs, start });
    await (isDelete ? near.delete(key) : near.set(key, id, { ttlMs })).then(
      () => note({ type: 'done', id, end: clock() }),
      expectLinkError,
    );
  }
}

function expectLinkError(error) {
  if (error.name === 'ZsmallocError' || error instanceof TypeError) throw error;
}

const methods = {
  get: (key) => near.get(key),
  set: (key, value) => near.set(key, value),
  race: (plan) => void (lanes = [0, 1, 2].map((lane) => race(plan, lane))),
  stop: () => ((isRacing = false), Promise.all(lanes)),
};
process.on('message', async ([method, ...args]) => process.send({ result: await methods[method](...args) }));
process.on('disconnect', () => process.exit());
process.send({});
