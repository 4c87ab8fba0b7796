// How much of a set of requests a line of sudoers speaks of.

/** "some" is also the answer where it cannot be known. */
export type Extent = "none" | "some" | "all";

export const both = (a: Extent, b: Extent): Extent => (a === "all" || b === "none" ? b : a);

/** Of a list in which the last member that matches decides. */
export function extentOfList<T extends { readonly negated: boolean }>(
  members: readonly T[],
  extentOf: (member: T) => Extent,
): Extent {
  let extent: Extent = "none";
  for (const member of members) {
    const reach = extentOf(member);
    const verdict: Extent = member.negated ? "none" : "all";
    if (reach !== "none") extent = reach === "all" || extent === verdict ? verdict : "some";
  }
  return extent;
}

/** Works each answer out once. */
export function remembered<K, V>(find: (key: K) => V): (key: K) => V {
  const known = new Map<K, V>();
  return (key) => {
    if (!known.has(key)) known.set(key, find(key));
    return known.get(key) as V;
  };
}
