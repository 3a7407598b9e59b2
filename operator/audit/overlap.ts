/** Whether some topic matches both patterns. A wildcard reader is audited for all that it could come to read. */
export function overlaps(one: string, other: string): boolean {
  const [ours, theirs] = [one.split('.'), other.split('.')];
  // Each step reads one segment of a topic with both patterns. `**` may then stay, to take another.
  const onward = (segments: string[], at: number): number[] =>
    segments[at] === '**' ? [at, at + 1] : [at + 1];
  const width = theirs.length + 1;
  const reached = new Set([0]);
  for (const state of reached) {
    const [at, otherAt] = [Math.floor(state / width), state % width];
    const [segment, otherSegment] = [ours[at], theirs[otherAt]];
    if (segment === undefined && otherSegment === undefined) return true;
    if (segment === undefined || otherSegment === undefined) continue;
    if (segment !== otherSegment && !segment.startsWith('*') && !otherSegment.startsWith('*')) continue;
    for (const next of onward(ours, at))
      for (const otherNext of onward(theirs, otherAt)) reached.add(next * width + otherNext);
  }
  return false;
}
