/** Starts Redis servers, and proxies that can hold or cut their links, all on loopback. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export const HOST = '127.0.0.1';

const all = () => true;
const none = () => false;

async function listen(server) {
  await once(server.listen(0, HOST), 'listening');
  return server.address().port;
}

/** Starts a server. `kill()` and `start()` restart it on its port, and `remove()` ends it for good. */
export async function startServer(program, ...flags) {
  const folder = mkdtempSync(join(tmpdir(), 'zsmalloc-redis-'));
  const probe = createServer();
  const port = await listen(probe);
  await once(probe.close(), 'close');
  let child, closed;
  const server = {
    port,
    async start() {
      child = spawn(program, ['--bind', HOST, '--port', port, '--save', '', '--dir', folder, ...flags]);
      closed = once(child, 'close');
      let log = '';
      await Promise.race([
        closed.then(() => Promise.reject(new Error(`${program} did not start:\n${log}`))),
        new Promise((resolve) => child.stdout.on('data', (text) => /Ready to accept/.test((log += text)) && resolve())),
      ]);
    },
    kill: () => (child.kill('SIGKILL'), closed),
    remove: () => server.kill().finally(() => rmSync(folder, { recursive: true, force: true })),
  };
  await server.start();
  return server;
}

/**
 * Starts a proxy to a port, which `target` can change for later links. Its methods take a test of which links they
 * affect: `isSubscriber`, `isClient`, or by default all.
 */
export async function startProxy(target) {
  const links = new Set();
  let holds = { requests: none, replies: none };
  const flush = (link) => {
    if (!holds.requests(link)) for (const chunk of link.requests.splice(0)) link.server.write(chunk);
    if (!holds.replies(link)) for (const chunk of link.replies.splice(0)) link.client.write(chunk);
  };
  const cut = (link) => (links.delete(link), link.client.destroy(), link.server.destroy());
  const server = createServer({ noDelay: true }, (client) => {
    const link = {
      client,
      server: connect({ host: HOST, port: proxy.target, noDelay: true }),
      requests: [],
      replies: [],
    };
    links.add(link);
    client.on('data', (chunk) => {
      link.isSubscriber ||= chunk.includes('redirect');
      proxy.gets += chunk.toString('latin1').match(/\r\nget\r\n/gi)?.length ?? 0;
      link.requests.push(chunk);
      flush(link);
    });
    link.server.on('data', (chunk) => (link.replies.push(chunk), flush(link)));
    for (const socket of [client, link.server]) socket.on('error', () => {}).on('close', () => cut(link));
    proxy.connections++;
  });
  const setHolds = (requests, replies) => {
    holds = { requests, replies };
    links.forEach(flush);
  };
  const proxy = {
    target,
    port: await listen(server),
    /** How many `GET` commands and connections it has seen. */
    gets: 0,
    connections: 0,
    links,
    /** The links go silent in both directions, and keep what is sent. Each call releases those that it does not name. */
    hold: (which = all) => setHolds(which, which),
    holdReplies: (which = all) => setHolds(none, which),
    /** The replies that it holds, as text. */
    held: (which = all) =>
      [...links]
        .filter(which)
        .flatMap((link) => link.replies)
        .join(''),
    release: () => setHolds(none, none),
    cut: (which = all) => [...links].filter(which).forEach(cut),
    close: () => (proxy.cut(), once(server.close(), 'close')),
  };
  return proxy;
}

export const isSubscriber = (link) => link.isSubscriber;
export const isClient = (link) => !link.isSubscriber;
