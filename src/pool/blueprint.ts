/** Checks the options of `Pool.open`, and plans the memory that it would make. */
import { poolImage } from '../layout/header.js';
import { toSettings } from '../layout/options.js';
import type { Blueprint } from '../named/open.js';

/**
 * Named memory is taken all at once, so even the unused part of the handle table costs memory. With one object for so many
 * bytes the table adds 22% to the capacity, where the default of `create` would add 88%.
 */
const BYTES_PER_OBJECT = 128;

export function poolBlueprint(options: Record<string, unknown>): Blueprint {
  const checked = toSettings(options);
  const settings =
    options.maxObjects === undefined ? { ...checked, maxObjects: checked.capacity / BYTES_PER_OBJECT } : checked;
  return { image: poolImage(settings), options: settings };
}
