import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import manifest from './package.json' with { type: 'json' };

// Examples and generated code import the package by name; in tests that name means the source.
const alias = Object.entries(manifest.exports).flatMap(([subpath, target]) =>
  typeof target === 'string'
    ? []
    : {
        find: new RegExp(`^tagwire${subpath.slice(1)}$`),
        replacement: fileURLToPath(new URL(target.default.replace(/dist(.*)js$/, 'src$1ts'), import.meta.url)),
      },
);

const platform = fileURLToPath(new URL('src/platform/node/index.ts', import.meta.url));

export default defineConfig({
  resolve: { alias: [...alias, { find: '#platform', replacement: platform }] },
  test: { include: ['test/**/*.test.ts'], testTimeout: 60_000, hookTimeout: 120_000 },
});
