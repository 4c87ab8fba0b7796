export type Finding = { readonly topic: string; readonly message: string } & (
  | { readonly status: "ok" }
  /** A note is worth knowing, and a problem keeps commands from running. */
  | { readonly status: "note" | "problem"; readonly next: string }
);

export interface Findings {
  ok(message: string): Finding;
  note(message: string, next: string): Finding;
  problem(message: string, next: string): Finding;
}

export const about = (topic: string): Findings => ({
  ok: (message) => ({ topic, status: "ok", message }),
  note: (message, next) => ({ topic, status: "note", message, next }),
  problem: (message, next) => ({ topic, status: "problem", message, next }),
});

export const isRoot = (): boolean => process.geteuid?.() === 0;
