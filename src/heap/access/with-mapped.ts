/** `withMapped`: a mapping that lasts as long as a function, or as the promise that it returns. */
import { isThenable } from '../../arguments.js';
import type { Handle } from '../../layout/handle.js';
import type { Heap } from '../heap.js';
import type { Mapping } from './mapping-table.js';
import { close, map } from './mappings.js';

export function withMapping<T>(heap: Heap, handle: Handle, writable: boolean, fn: (view: Uint8Array) => T): T {
  const mapping = map(heap, handle, writable);
  let result: T | undefined;
  let failure: { error: unknown } | undefined;
  try {
    result = fn(mapping.view);
    if (isThenable(result)) return Promise.resolve(result).finally((): void => endMappingUse(heap, mapping)) as T;
  } catch (error) {
    failure = { error };
  }
  try {
    endMappingUse(heap, mapping);
  } catch (error) {
    // The stack overflowed, so the next call's recovery removes the pin. By then a write-back could overwrite newer
    // bytes, so it is dropped, and this call throws.
    heap.unfinished++;
    if (--mapping.depth === 0 && mapping.isCopy && mapping.writable) {
      mapping.writable = false;
      failure ??= { error };
    }
  }
  if (failure !== undefined) throw failure.error;
  return result as T;
}

/** Ends `withMapped`'s use of a mapping, which `fn` or a `detach` may have closed already. */
export function endMappingUse(heap: Heap, mapping: Mapping): void {
  if (mapping.depth > 1) mapping.depth--;
  else if (mapping.depth === 1) close(heap, mapping);
}
