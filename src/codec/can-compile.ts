function tryCompiling(): boolean {
  try {
    return new Function('return true')();
  } catch {
    return false;
  }
}

/** False under Node's `--disallow-code-generation-from-strings`. */
export const canCompile = tryCompiling();
