import { isRecord } from '../access/shape.ts';

type Fields = Record<string, unknown>;

/** A part as its readers have it. A producer may have put anything into its fields. */
export type FoldedPart = Fields & { type: string; step: number };

/** The parts that a stream's messages build. The SDKs' reducers follow the same rules. */
export class PartList {
  readonly parts: FoldedPart[] = [];
  step = 0;
  /** The tokens as they came, less those of withdrawn steps. */
  content = '';
  /** By key, the parts that have had it, oldest first. */
  readonly #identified = new Map<string, FoldedPart[]>();

  /** Takes the attempt's next message. Returns the part that it added or changed. */
  add(type: string, data: Fields): FoldedPart | undefined {
    const { stream_id, origin, index, call_id: callId, part_id: id, part, content, ...fields } = data;
    const piece = typeof content === 'string' ? content : '';
    switch (type) {
      case 'token':
        this.content += piece;
        return this.#change({ type: 'text', id }, false, piece);
      case 'reasoning':
        return this.#change({ type, id }, false, piece);
      case 'tool.input':
      case 'part.input':
        return this.#change({ type: 'tool', id: callId ?? id }, false, piece);
      case 'tool.start':
      case 'tool.call':
      case 'tool.result':
        return this.#change({ type: 'tool', id: callId, ...fields }, type === 'tool.start');
      case 'part.add':
      case 'part.update':
        return isRecord(part) ? this.#change(part, type === 'part.add') : undefined;
      case 'step.start':
        return void (this.step = (this.parts.at(-1)?.step ?? -1) + 1);
      case 'step.reset':
        return void this.#withdrawStep();
      case 'message.complete':
        return void (typeof content === 'string' && content !== this.content && this.#replaceText(content));
    }
  }

  #change(given: Fields, isNew: boolean, piece = ''): FoldedPart | undefined {
    const { type } = given;
    const change = { ...given, id: given.id ?? undefined };
    if (typeof type !== 'string') return undefined;
    const part = (isNew ? undefined : this.#find(change)) ?? this.#append(type, change);
    for (const [name, value] of Object.entries(change))
      if (value !== undefined && name !== 'step' && name !== '__proto__') part[name] = value;
    const field = type === 'tool' ? 'input' : type === 'text' || type === 'reasoning' ? 'text' : undefined;
    if (field) part[field] = (typeof part[field] === 'string' ? part[field] : '') + piece;
    return part;
  }

  #find(change: Fields): FoldedPart | undefined {
    if (change.id !== undefined) return this.#identified.get(keyOf(change))?.at(-1);
    const last = this.parts.at(-1);
    const isSameKind = last?.type === change.type && (change.type !== 'data' || last?.name === change.name);
    return isSameKind && last?.step === this.step ? last : undefined;
  }

  #append(type: string, change: Fields): FoldedPart {
    const part = { type, step: this.step };
    this.parts.push(part);
    if (change.id === undefined) return part;
    const key = keyOf(change);
    if (this.#identified.get(key)?.push(part) === undefined) this.#identified.set(key, [part]);
    return part;
  }

  #withdrawStep(): void {
    while (this.parts.at(-1)?.step === this.step) {
      const part = this.parts.pop()!;
      if (part.id !== undefined) this.#identified.get(keyOf(part))?.pop();
      if (part.type === 'text' && part.text !== '')
        this.content = this.content.slice(0, -(part.text as string).length);
    }
  }

  #replaceText(content: string): void {
    const others = this.parts.splice(0).filter(({ type }) => type !== 'text');
    for (const part of others) this.parts.push(part);
    this.content = content;
    if (content !== '') this.#change({ type: 'text' }, true, content);
  }
}

function keyOf({ type, id, name }: Fields): string {
  return JSON.stringify([type, id, type === 'data' ? name : null]);
}

/** Whether the part is a call that waits for someone to approve it. */
export function awaitsApproval(part: Fields): boolean {
  const { approval } = part;
  return isRecord(approval) && approval.approved === undefined && !('result' in part || 'error' in part);
}
