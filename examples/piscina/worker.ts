import { type Handle, Pool } from 'zsmalloc';

export interface Task {
  buffer: SharedArrayBuffer;
  input: Handle;
  forever: boolean;
}

export default function shout({ buffer, input, forever }: Task): Handle {
  // Cheap after the first time in each thread.
  const pool = Pool.attach(buffer);
  for (;;) {
    const text = pool.withMapped(input, 'ro', (view) => Buffer.from(view).toString());
    const output = pool.put(Buffer.from(text.toUpperCase()));
    if (!forever) return output;
    pool.free(output);
  }
}
