/** Explains why a value cannot be kept, with the path to the part that is at fault. */
import { show, ZsmallocError } from '../errors.js';

/** A longer path is shown by this many steps at each end. */
const STEPS_AT_EACH_END = 8;

/**
 * The walk throws this at the offending part, and each container that it passes on the way out adds its step. So a value
 * that is accepted pays nothing for paths.
 */
export class Refusal {
  readonly #reason: string;
  readonly #steps: string[] = [];

  /** `reason` continues a sentence whose subject is the path. */
  constructor(reason: string) {
    this.#reason = reason;
  }

  /** Returns `thrown` for the caller to throw again. An error from a user's getter passes through unchanged. */
  static within(thrown: unknown, step: string): unknown {
    if (thrown instanceof Refusal) thrown.#steps.push(step);
    return thrown;
  }

  toError(): ZsmallocError {
    const steps = this.#steps.toReversed();
    const hidden = steps.length - 2 * STEPS_AT_EACH_END;
    if (hidden > 1) steps.splice(STEPS_AT_EACH_END, hidden, ` … ${hidden} more … `);
    return new ZsmallocError('ERR_ZS_INVALID_ARGUMENT', `value${steps.join('')} ${this.#reason}`);
  }
}

/** `what` has its article, as in "a function". */
export function notData(what: string): Refusal {
  return new Refusal(`is ${what}, which cannot be kept. Leave it out, or turn it into plain data.`);
}

export function propertyStep(key: string): string {
  if (/^(0|[1-9]\d{0,9})$/.test(key)) return `[${key}]`;
  return /^[A-Za-z_$][\w$]{0,79}$/.test(key) ? `.${key}` : `[${show(key)}]`;
}

/** `entries` has a map's keys and values in turn, and `at` is the place of the offending one. */
export function mapStep(entries: readonly unknown[], at: number): string {
  if (at % 2 === 0) return `.keys()[${at >> 1}]`;
  const key = entries[at - 1];
  return typeof key === 'object' && key !== null ? `.values()[${at >> 1}]` : `.get(${show(key)})`;
}
