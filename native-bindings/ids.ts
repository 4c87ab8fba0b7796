// A plain number converts to any of these, but one kind of ID never converts to another.
export type Uid = number & { readonly idKind?: "user" };
export type Gid = number & { readonly idKind?: "group" };
export type Pid = number & { readonly idKind?: "process" };
