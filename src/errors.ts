/** The library's error class, and helpers that build its messages. */

/** What went wrong, for programs. `docs/api.md` says when each is thrown. */
export type ZsmallocErrorCode =
  | 'ERR_ZS_INVALID_ARGUMENT'
  | 'ERR_ZS_TOO_LARGE'
  | 'ERR_ZS_OUT_OF_MEMORY'
  | 'ERR_ZS_INVALID_HANDLE'
  | 'ERR_ZS_NOT_FOUND'
  | 'ERR_ZS_BAD_BUFFER'
  | 'ERR_ZS_BAD_SNAPSHOT'
  | 'ERR_ZS_TOO_MANY_THREADS'
  | 'ERR_ZS_TOO_MANY_MAPPINGS'
  | 'ERR_ZS_LOCK_TIMEOUT'
  | 'ERR_ZS_TIMEOUT'
  | 'ERR_ZS_CLOSED'
  | 'ERR_ZS_CORRUPT'
  | 'ERR_ZS_UNSUPPORTED';

/** Every failure of the library. A call that throws one has changed nothing that a user can see. */
export class ZsmallocError extends Error {
  override readonly name: string = 'ZsmallocError';
  /** What went wrong, for programs. `postMessage` drops it, so read it in the thread that threw. */
  readonly code: ZsmallocErrorCode;

  constructor(code: ZsmallocErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** Escapes the characters that a terminal would obey: controls, line breaks and direction marks. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu,
    (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Names any value in a message, without running any of its code. */
export function show(value: unknown): string {
  switch (typeof value) {
    case 'string':
      return printable(JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value));
    case 'bigint':
      return `${value}n`;
    case 'object':
      if (ArrayBuffer.isView(value)) return 'a view of bytes';
      if (value instanceof ArrayBuffer) return 'an ArrayBuffer';
      if (value instanceof Promise) return 'a promise';
      return value === null ? 'null' : Array.isArray(value) ? 'an array' : 'an object';
    case 'function':
    case 'symbol':
      return `a ${typeof value}`;
    default:
      return String(value);
  }
}

export function invalidArgument(name: string, expected: string, value: unknown): ZsmallocError {
  return new ZsmallocError('ERR_ZS_INVALID_ARGUMENT', `${name} must be ${expected}, but is ${show(value)}.`);
}

export function hasCode(error: unknown, code: ZsmallocErrorCode): boolean {
  return error instanceof ZsmallocError && error.code === code;
}

/** The `ERR_ZS_CORRUPT` of a broken invariant. */
export function corrupt(name: string, invariant: string): ZsmallocError {
  return new ZsmallocError(
    'ERR_ZS_CORRUPT',
    `Pool ${show(name)} is corrupt: ${invariant}. Look for code that writes to its buffer outside a mapped view.`,
  );
}

export function refuseConstruction(name: string): never {
  throw new ZsmallocError(
    'ERR_ZS_INVALID_ARGUMENT',
    `Use ${name}.create(options) or ${name}.attach(buffer), not new ${name}().`,
  );
}
