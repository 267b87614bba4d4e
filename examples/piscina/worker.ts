import { type Handle, Pool } from 'zsmalloc';

export interface Task {
  buffer: SharedArrayBuffer;
  scope: number;
  input: Handle;
}

/** Counts a document's words. */
export default function countWords({ buffer, scope, input }: Task): Handle {
  // Cheap after the first time in each thread.
  const pool = Pool.attach(buffer);
  const counts = new Map<string, number>();
  for (const [word] of pool.readString(input).matchAll(/\p{L}+/gu)) counts.set(word, (counts.get(word) ?? 0) + 1);
  return pool.joinScope(scope).put(JSON.stringify([...counts]));
}
