/**
 * Finds the reads of a race that the guarantees rule out. It knows only when each call began and ended, so it takes one
 * write to be later than another only if it began after the other had ended.
 */

/** Milliseconds, by a clock that all processes share. */
export const clock = () => Number(process.hrtime.bigint()) / 1e6;

/** Redis and `Date.now()` count whole milliseconds. */
const ROUNDING_MS = 3;

/**
 * An event is a `read`, the start of a `write`, or that write's `done`. A write with no key is a flush or a restart. One
 * that is never done may be made at any later time.
 */
export function findViolations(events, heartbeatMs) {
  const ofType = (wanted) => events.filter(({ type }) => type === wanted);
  const ends = new Map(ofType('done').map(({ id, end }) => [id, end]));
  const allWrites = ofType('write').map((write) => ({ ...write, end: ends.get(write.id) ?? Infinity }));
  const writesByKey = new Map();
  return ofType('read').filter((read) => {
    if (!writesByKey.has(read.key))
      writesByKey.set(
        read.key,
        allWrites.filter(({ key }) => key === undefined || key === read.key),
      );
    return !isAllowed(read, writesByKey.get(read.key), heartbeatMs);
  });
}

function isAllowed(read, writes, heartbeatMs) {
  const mustSee = ({ cache, end }) => end + (cache === read.cache ? 0 : 2 * heartbeatMs) < read.start;
  const latestSeen = writes.reduce(
    (latest, write) => (mustSee(write) ? Math.max(latest, write.start) : latest),
    -Infinity,
  );
  if (read.id === undefined && latestSeen === -Infinity) return true;
  return writes.some(({ id, isDelete, ttlMs = Infinity, start, end }) => {
    if (start > read.end || end < latestSeen) return false;
    if (read.id === undefined) return isDelete || start + ttlMs - ROUNDING_MS <= read.end;
    return id === read.id && read.start <= end + ttlMs + ROUNDING_MS;
  });
}
