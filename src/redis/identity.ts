/** Asks which server and which database a connection uses, so that copies of different data are never mixed up. */
import type { Client, Connection } from './clients/types.js';

/** Whether an error is the server's answer that it does not know a command, or that this user may not run it. */
export function isRefusal(error: unknown): error is Error {
  return /^(ERR|NOPERM) /.test(String((error as Error | undefined)?.message));
}

/** Returns what `pattern` captures in the reply, or `undefined` if the server refuses the command. */
async function findInReply(reply: Promise<unknown>, pattern: RegExp): Promise<string | undefined> {
  try {
    return pattern.exec(String(await reply))?.[1];
  } catch (error) {
    if (isRefusal(error)) return undefined;
    throw error;
  }
}

/** Returns 48 bits of the random id that the server chose when it started, or 0 if it does not tell. */
export async function askServerId(connection: Connection): Promise<number> {
  return parseInt((await findInReply(connection.send('info', 'server'), /^run_id:([\da-f]{12})/m)) ?? '0', 16);
}

/** The server is asked first, because the package `redis` does not tell of a `SELECT` after it has connected. */
export async function askDatabase(client: Client): Promise<number> {
  return Number((await findInReply(client.send('client', 'info'), / db=(\d+) /)) ?? client.database);
}
