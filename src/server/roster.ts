import type { Session } from './session.js';

/** Which connection holds which key, and which are in which group. Only open connections are here. */
export class Roster {
  readonly claims = new Map<string, Session>();
  /** An empty group is forgotten, so names that peers choose cannot pile up. */
  readonly groups = new Map<string, Set<Session>>();

  claim(session: Session, key: string): boolean {
    this.#unclaim(session);
    // Even once it is closed: the frames behind a login are still handled, and a guard may go by the key.
    session.key = key;
    if (session.closed) return false;
    const previous = this.claims.get(key);
    this.claims.set(key, session);
    previous?.close('replaced');
    return true;
  }

  join(session: Session, name: string): boolean {
    if (session.closed) return false;
    this.groups.set(name, (this.groups.get(name) ?? new Set<Session>()).add(session));
    session.groups ??= new Set();
    session.groups.add(name);
    return true;
  }

  leave(session: Session, name: string): boolean {
    const members = this.groups.get(name);
    if (!members?.delete(session)) return false;
    if (members.size === 0) this.groups.delete(name);
    session.groups?.delete(name);
    return true;
  }

  remove(session: Session): void {
    this.#unclaim(session);
    for (const name of session.groups ?? []) this.leave(session, name);
  }

  #unclaim(session: Session): void {
    if (session.key !== undefined && this.claims.get(session.key) === session) this.claims.delete(session.key);
  }
}
