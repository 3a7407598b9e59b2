class TrieNode<Value> {
  readonly children = new Map<string, TrieNode<Value>>();
  readonly values = new Set<Value>();
  /** Reached by `**`, and so free to take further segments. */
  readonly repeats: boolean;

  constructor(repeats: boolean) {
    this.repeats = repeats;
  }
}

/** Finds the values whose patterns match a topic, in time that does not grow with unrelated patterns. */
export class PatternTrie<Value> {
  readonly #root = new TrieNode<Value>(false);

  get isEmpty(): boolean {
    return this.#root.children.size === 0;
  }

  add(pattern: string, value: Value): void {
    let node = this.#root;
    for (const segment of pattern.split('.')) {
      let child = node.children.get(segment);
      if (child === undefined) node.children.set(segment, (child = new TrieNode(segment === '**')));
      node = child;
    }
    node.values.add(value);
  }

  delete(pattern: string, value: Value): void {
    const segments = pattern.split('.');
    const path = [this.#root];
    for (const segment of segments) {
      const child = path.at(-1)!.children.get(segment);
      if (child === undefined) return;
      path.push(child);
    }
    path.at(-1)!.values.delete(value);
    for (let depth = segments.length; depth > 0; depth--) {
      if (path[depth]!.values.size > 0 || path[depth]!.children.size > 0) return;
      path[depth - 1]!.children.delete(segments[depth - 1]!);
    }
  }

  /** Advances every possible reading at once, so that many `**` cannot make it exponential. */
  match(topic: string): Set<Value> {
    let nodes = new Set([this.#root]);
    for (const segment of topic.split('.')) {
      const next = new Set<TrieNode<Value>>();
      for (const node of nodes) {
        if (node.repeats) next.add(node);
        for (const key of [segment, '*', '**']) {
          const child = node.children.get(key);
          if (child !== undefined) next.add(child);
        }
      }
      nodes = next;
    }
    const values = new Set<Value>();
    for (const node of nodes) for (const value of node.values) values.add(value);
    return values;
  }
}
