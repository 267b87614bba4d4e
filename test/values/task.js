/** A piscina task that reads a shared value. Given `begun`, it sets that flag and then hangs in its loan. */
import { borrow } from 'zsmalloc/values';

export default ({ input, begun }) =>
  borrow(input, ({ i, bytes }) => {
    if (begun !== undefined) for (Atomics.store(begun, 0, 1); ;);
    return i + bytes.length;
  });
