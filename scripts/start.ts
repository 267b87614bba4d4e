/** `npm start`: `zsmalloc pack` on the folder that the user names, or else on this project's `node_modules`. */
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';

const args = process.argv.slice(2);
const valued = { type: 'string' } as const;
const options = { 'chain-size': valued, threads: valued, free: valued, html: valued };
const namesFolder = parseArgs({ args, options, strict: false }).positionals.length > 0;
process.argv.splice(2, 0, 'pack', ...(namesFolder ? [] : [resolve('node_modules')]));
// npm runs scripts in the package's folder, while the user's paths start from where they typed them.
process.chdir(process.env.INIT_CWD ?? '.');
await import(new URL('../lib/cli.js', import.meta.url).href);
