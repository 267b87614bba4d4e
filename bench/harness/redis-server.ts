/** A Redis server of the benchmark's own, on loopback, which saves nothing. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';

export interface RedisServer {
  readonly port: number;
  stop(): Promise<unknown>;
}

/** Resolves to `undefined` if `redis-server` is not on the PATH. */
export async function startRedis(folder: string): Promise<RedisServer | undefined> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  const server = spawn('redis-server', ['--bind', '127.0.0.1', '--port', String(port), '--save', '', '--dir', folder]);
  const closed = new Promise((resolve) => server.on('close', resolve));
  let log = '';
  return new Promise((resolve, reject): void => {
    server.on('error', (error: NodeJS.ErrnoException) =>
      error.code === 'ENOENT' ? resolve(undefined) : reject(error),
    );
    server.stdout.on('data', (text: Buffer): void => {
      if ((log += text).includes('Ready to accept')) resolve({ port, stop: () => (server.kill(), closed) });
    });
    void closed.then(() => reject(new Error(`redis-server did not start:\n${log}`)));
  });
}
