const MAX_SHAPES = 16;
const MAX_SEGMENTS = 6;

/** How names begin: their first segments, with `*` where they differ. */
type Shape = string[];

/** A few shapes that together cover any number of topics, and as few others as they can. */
export class NameOutline {
  readonly #shapes: Shape[] = [];

  add(topic: string): void {
    const segments = topic.split('.', MAX_SEGMENTS);
    const shapes = this.#shapes;
    const widened = shapes.map((shape) => widen(shape, segments));
    if (widened.some((shape, at) => shape.join() === shapes[at]!.join())) return;
    if (shapes.length < MAX_SHAPES) return void shapes.push(segments);
    const scores = widened.map(narrownessOf);
    const best = scores.indexOf(Math.max(...scores));
    shapes[best] = widened[best]!;
  }

  /** Whether this topic, or one that this wildcard matches, may be covered. */
  meets(name: string): boolean {
    const segments = name.split('.', MAX_SEGMENTS);
    const end = segments.indexOf('**');
    const fixed = end < 0 ? segments : segments.slice(0, end);
    return this.#shapes.some((shape) =>
      fixed.every((segment, at) => segment === '*' || [segment, '*'].includes(shape[at] ?? '*')),
    );
  }
}

function widen(shape: Shape, segments: readonly string[]): Shape {
  return shape.slice(0, segments.length).map((part, at) => (part === segments[at] ? part : '*'));
}

/** An early segment outweighs all later ones. */
function narrownessOf(shape: Shape): number {
  return shape.reduce((sum, part, at) => sum + (part === '*' ? 0 : 2 ** -at), 0);
}
