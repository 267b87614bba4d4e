/// <reference lib="esnext.disposable" preserve="true" />
/** The public scope objects: the one that `openScope` returns to its owner, and the one that `joinScope` returns. */
import { type Bytes, toObjectSize } from '../arguments.js';
import { invalidArgument, show, ZsmallocError } from '../errors.js';
import { guard } from '../heap/call-guard.js';
import { allocateInScopeFast } from '../heap/fast-path.js';
import type { Heap } from '../heap/heap.js';
import { confirm, type Content, draft, invalidHandle } from '../heap/handles/objects.js';
import { Pinned, unpin } from '../heap/access/pins.js';
import {
  addToScope,
  closeScope,
  idOfScope,
  isOpen,
  removeFromScope,
  Removal,
  openScope,
  type NewMember,
  type ScopeName,
  scopeOfId,
} from '../heap/scopes/lifecycle.js';
import { trimThreadCache } from '../heap/handles/thread-cache.js';
import type { Handle } from '../layout/handle.js';
import { INSPECT, type Inspect } from '../platform/host.js';
import { recoverFully } from '../maintenance/recover.js';
import type { Attachment } from './attachment.js';
import { enter, isDestroyed } from './housekeeping.js';
import { reserveOrThrow, outOfMemory, reserveOrReclaim, toContent } from './slow-path.js';

/** A scope as any thread can use it. The handles are ordinary ones, and `pool.free` may free them early. */
export interface JoinedScope {
  /** Send it to other threads, and call `pool.joinScope(id)` there. */
  readonly id: number;
  /** As `pool.malloc`, in the scope. */
  malloc(size: number): Handle;
  /** As `pool.tryMalloc`, in the scope. */
  tryMalloc(size: number): Handle | undefined;
  /** As `pool.calloc`, in the scope. */
  calloc(size: number): Handle;
  /** As `pool.put`, in the scope. */
  put(bytes: Bytes | string): Handle;
  /** Takes the object out of the scope, so that it outlives it. You then free it yourself. */
  keep(handle: Handle): void;
}

/** Frees what a task allocated, in whichever threads, and however the task ends. */
export interface Scope extends JoinedScope {
  /** Frees every object that is still in the scope. Returns how many, and 0 the second time. */
  close(): number;
  /** Closes the scope, for `using`. */
  [Symbol.dispose](): void;
}

interface FillRequest extends ScopeName {
  readonly word: number;
  readonly content: Content;
}

/** @internal What the layers above need to allocate in a scope. */
export interface ScopeAccess {
  readonly buffer: SharedArrayBuffer;
  readonly name: ScopeName;
  /** Begins a call. It throws `ERR_ZS_CLOSED` if the scope or its pool is closed. */
  readonly open: () => Heap;
}

/** @internal Returns `undefined` if `value` is not a scope. */
export let accessOf: (value: object) => ScopeAccess | undefined;

class Joined implements JoinedScope {
  readonly #id: number;
  readonly #name: ScopeName;
  /** Begins a call on the `Pool` that gave this scope. */
  readonly #enter: () => Heap;
  readonly #buffer: SharedArrayBuffer;

  static {
    accessOf = (value: object): ScopeAccess | undefined =>
      #name in value ? { buffer: value.#buffer, name: value.#name, open: () => value.#open() } : undefined;
  }

  constructor(enterPool: () => Heap, buffer: SharedArrayBuffer, name: ScopeName, id: number) {
    this.#buffer = buffer;
    this.#id = id;
    this.#name = name;
    this.#enter = enterPool;
  }

  get id(): number {
    return this.#id;
  }

  malloc(size: number): Handle {
    const handle = allocateInScopeFast(this.#enter(), this.#name.scope, this.#name.serial, size);
    return handle !== 0 ? handle : (+this.#mallocSlowly(size) as Handle);
  }

  tryMalloc(size: number): Handle | undefined {
    const handle = allocateInScopeFast(this.#enter(), this.#name.scope, this.#name.serial, size);
    return handle !== 0 ? handle : this.#tryMallocSlowly(size);
  }

  calloc(size: number): Handle {
    const heap = this.#open();
    return this.#fill(heap, toObjectSize(size, heap.settings.maxObjectSize));
  }

  put(bytes: Bytes | string): Handle {
    const heap = this.#open();
    return this.#fill(heap, toContent(heap, bytes));
  }

  keep(handle: Handle): void {
    const heap = this.#open();
    if (typeof handle !== 'number') throw invalidHandle(heap, handle);
    const removal = guard(heap, removeFromScope, heap, { ...this.#name, handle });
    if (removal === Removal.Closed) throw closed(heap, this.#id);
    if (removal === Removal.NoMember) {
      throw new ZsmallocError(
        'ERR_ZS_INVALID_HANDLE',
        `${handle} is not in scope ${this.#id}: it was freed or kept already, or was made outside it.`,
      );
    }
  }

  [INSPECT](_: number, options: object, inspect: Inspect): string {
    return `Scope ${inspect({ id: this.#id }, options)}`;
  }

  #open(): Heap {
    const heap = this.#enter();
    if (!isOpen(heap, this.#name)) throw closed(heap, this.#id);
    return heap;
  }

  #mallocSlowly(size: number): Handle {
    const handle = this.#tryMallocSlowly(size);
    if (handle === undefined) throw outOfMemory(this.#enter(), size);
    return handle;
  }

  #tryMallocSlowly(size: number): Handle | undefined {
    const heap = this.#open();
    const word = reserveOrReclaim(heap, toObjectSize(size, heap.settings.maxObjectSize));
    if (word < 0) return undefined;
    const { scope, serial } = this.#name;
    return guard(heap, addAndConfirm, heap, { scope, serial, draft: 0, word }) || this.#tryMallocSlowly(size);
  }

  #fill(heap: Heap, content: Content): Handle {
    const { scope, serial } = this.#name;
    return (
      guard(heap, fillAndAdd, heap, { scope, serial, word: reserveOrThrow(heap, content), content }) ||
      this.#fill(this.#open(), content)
    );
  }
}

/**
 * Returns 0 if the scope has closed or another thread has taken the reserved slot, and the caller then starts again.
 * `fillAndAdd` does the same.
 */
function addAndConfirm(heap: Heap, member: NewMember): Handle | 0 {
  const handle = addToScope(heap, member);
  if (handle !== 0) return confirm(heap, handle);
  // The slot that was reserved for the object may be large, so the thread cache must not keep it.
  trimThreadCache(heap);
  return 0;
}

function fillAndAdd(heap: Heap, { scope, serial, word, content }: FillRequest): Handle | 0 {
  const entry = draft(heap, word, content);
  if (entry === 0) return 0;
  const handle = addToScope(heap, { scope, serial, draft: entry, word });
  if (handle === 0) unpin(heap, entry, Pinned.Directly);
  return handle;
}

class Owned extends Joined implements Scope {
  readonly #attachment: Attachment;
  readonly #name: ScopeName;

  constructor(enterPool: () => Heap, buffer: SharedArrayBuffer, name: ScopeName, id: number, attachment: Attachment) {
    super(enterPool, buffer, name, id);
    this.#attachment = attachment;
    this.#name = name;
  }

  /**
   * This works while the thread has any `Pool` attached. The last detach closes the scope, so nothing is left after
   * that.
   */
  close(): number {
    const { heap } = this.#attachment;
    if (heap === undefined || isDestroyed(heap) || !isOpen(enter(heap), this.#name)) return 0;
    return guard(heap, closeScope, heap, this.#name.scope);
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

function closed(heap: Heap, id: number): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_CLOSED',
    `Scope ${id} of pool ${show(heap.name)} is closed, so its task is over. Open a new one.`,
  );
}

export function newScope(enterPool: () => Heap, buffer: SharedArrayBuffer, attachment: Attachment): Scope {
  const heap = enterPool();
  const { maxScopes } = heap.layout;
  if (maxScopes === 0) {
    throw new ZsmallocError(
      'ERR_ZS_UNSUPPORTED',
      `Pool ${show(heap.name)} has no scopes: it is a cache's or a channel's, or the system refused the memory for them. ` +
        'Use a Pool of its own, or lower maxObjects.',
    );
  }
  const open = (): ScopeName | undefined => guard(heap, openScope, heap, undefined);
  const name = open() ?? (recoverFully(heap, false), open());
  if (name !== undefined) return new Owned(enterPool, buffer, name, idOfScope(heap, name), attachment);
  throw new ZsmallocError(
    'ERR_ZS_OUT_OF_MEMORY',
    `Pool ${show(heap.name)} has all of its ${maxScopes} scopes open. Close some, or raise maxObjects.`,
  );
}

export function joinScope(enterPool: () => Heap, buffer: SharedArrayBuffer, id: number): JoinedScope {
  const heap = enterPool();
  const name = scopeOfId(heap, id);
  if (name === undefined) throw invalidArgument('id', `the id of a scope of pool ${show(heap.name)}`, id);
  if (!isOpen(heap, name)) throw closed(heap, id);
  return new Joined(enterPool, buffer, name, id);
}
