import { execFileSync } from 'node:child_process';
import { expect, onTestFinished, test, vi } from 'vitest';
import { limitsOf } from '../../src/server/limits.js';
import { needs } from '../support/programs.js';

test("on macOS the descriptor limit is found without Node's report, which looks up every socket's peer", (context) => {
  needs(context, 'a POSIX shell', 'sh', '-c', 'ulimit -n');
  const limit = Number(execFileSync('sh', ['-c', 'ulimit -n'], { encoding: 'utf8' }));
  onTestFinished(() => vi.restoreAllMocks());
  const getReport = vi.spyOn(process.report, 'getReport');
  vi.spyOn(process, 'platform', 'get').mockReturnValue('darwin');
  const { maxConnections } = limitsOf({});
  expect(getReport).not.toHaveBeenCalled();
  expect(maxConnections).toBeGreaterThan(limit / 2);
  expect(maxConnections).toBeLessThan(limit);
});
