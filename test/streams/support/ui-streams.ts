/** Random streams that are valid in the two UI protocols. Each thread of events is woven among the others. */
import type { Random } from '../../support/random.ts';

const PIECES = ['a', ' word', '\n\n', '"', '\\', 'é', '😀', '\u2028', 'data: ', '</s>', '', 'x'.repeat(80)];

function times<Item>(count: number, make: (index: number) => Item): Item[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

function weave(random: Random, threads: object[][]): object[] {
  const events = [];
  const left = threads.filter((thread) => thread.length > 0);
  while (left.length > 0) {
    const at = random.chance(0.7) ? 0 : random.below(left.length);
    events.push(left[at].shift()!);
    if (left[at].length === 0) left.splice(at, 1);
  }
  return events;
}

function values(random: Random) {
  const text = () => random.pick(PIECES);
  const value = (): any =>
    random.pick([text(), 1.5, null, false, [text()], { key: text(), more: { n: random.below(9) } }]);
  const maybe = (fields: object) => (random.chance(0.3) ? fields : {});
  const cut = (whole: string) => whole.match(new RegExp(`.{1,${1 + random.below(9)}}`, 'gsu')) ?? [];
  return { text, value, maybe, cut };
}

export function aiSdkChunks(random: Random, version: number): object[] {
  const { text, value, maybe, cut } = values(random);
  const meta = () => maybe({ providerMetadata: { p: { signature: random.pick(['one', 'two']) } } });
  const metadata = () => maybe({ messageMetadata: { [random.pick(['a', 'b'])]: value() } });
  const source = { type: 'source', sourceType: 'url', id: 's', url: 'https://example.com' };
  let approvals = 0;

  const prose = (kind: string, id: string) => [
    { type: `${kind}-start`, id, ...meta() },
    ...times(random.below(5), () => ({ type: `${kind}-delta`, id, delta: text(), ...meta() })),
    { type: `${kind}-end`, id, ...meta(), ...maybe({ citations: [{ source, startIndex: 0 }] }) },
  ];

  function tool(toolCallId: string) {
    const isText = random.chance(0.2);
    const input = isText ? text() + text() : { q: text(), n: value() };
    const flags = { ...maybe({ providerExecuted: true }), ...maybe({ dynamic: true }) };
    const call = {
      toolCallId,
      toolName: random.pick(['f', 'g']),
      ...flags,
      ...maybe({ title: 'T', toolMetadata: { k: 1 } }),
    };
    const approvalId = `approval${approvals++}`;
    const request = {
      type: 'tool-approval-request',
      toolCallId,
      approvalId,
      ...maybe({ signature: 's', reason: 'Why' }),
    };
    const response = (approved: boolean) =>
      version < 7 ? [] : [{ type: 'tool-approval-response', approvalId, approved }];
    const output = (fields = {}) => ({
      type: 'tool-output-available',
      toolCallId,
      output: value(),
      ...flags,
      ...meta(),
      ...fields,
    });
    const available = { type: 'tool-input-available', ...call, input, ...meta() };
    const streamed = [
      { type: 'tool-input-start', ...call, ...meta(), ...(isText && { inputEncoding: 'text' }) },
      ...cut(isText ? (input as string) : JSON.stringify(input)).map((inputTextDelta) => ({
        type: 'tool-input-delta',
        toolCallId,
        inputTextDelta,
      })),
    ];
    if (random.chance(0.1)) return streamed.slice(0, 1 + random.below(4));
    const rest = random.pick([
      [available],
      [available, output()],
      [available, output({ preliminary: true }), ...(random.chance(0.7) ? [output()] : [])],
      [available, { type: 'tool-output-error', toolCallId, errorText: text() }],
      [{ type: 'tool-input-error', ...call, input: '{"broken', errorText: 'Bad' }],
      [available, request],
      [available, request, ...response(true), output()],
      [available, request, ...response(false), { type: 'tool-output-denied', toolCallId }],
    ]);
    return [...(random.chance(0.6) ? streamed : []), ...rest];
  }

  const single = () =>
    random.pick([
      {
        type: 'source-url',
        sourceId: 's',
        url: 'https://example.com',
        ...maybe({ title: text() }),
        ...meta(),
      },
      {
        type: 'source-document',
        sourceId: 'd',
        mediaType: 'text/plain',
        title: text(),
        ...maybe({ filename: 'f' }),
      },
      { type: 'file', url: `data:text/plain,${text()}`, mediaType: 'text/plain', ...meta() },
      ...times(3, () => ({
        type: `data-${random.pick(['a', 'b'])}`,
        data: value(),
        ...maybe({ transient: true }),
        ...(random.chance(0.7) && { id: random.pick(['x', 'y']) }),
      })),
      { type: 'message-metadata', messageMetadata: { deep: { [random.pick(['a', 'b'])]: value() } } },
      ...(version < 7
        ? []
        : [
            { type: 'custom', kind: 'p.thing', ...meta() },
            { type: 'reasoning-file', url: 'data:image/png;base64,aGk=', mediaType: 'image/png' },
            { type: 'steering-message', id: 'u', parts: [{ type: 'text', text: text() }] },
          ]),
    ]);
  const threads = () =>
    weave(
      random,
      times(1 + random.below(5), (id) =>
        random.pick([
          () => prose('text', `${id}`),
          () => prose('reasoning', `${id}`),
          () => tool(`c${id}`),
          () => [single(), single()],
        ])(),
      ),
    );
  const withdrawn = () =>
    version < 7 || random.chance(0.8) ? [] : [...threads().slice(0, 6), { type: 'reset-step' }];
  return [
    { type: 'start', messageId: 'message', ...metadata() },
    ...times(random.below(2), single),
    ...times(1 + random.below(3), () => [
      { type: 'start-step' },
      ...withdrawn(),
      ...threads(),
      { type: 'finish-step' },
    ]).flat(),
    { type: 'finish', ...maybe({ finishReason: 'stop' }), ...metadata() },
  ];
}

export function agUiEvents(random: Random): object[] {
  const { text, value, maybe, cut } = values(random);
  const meta = () => maybe({ metadata: { [random.pick(['a', 'b'])]: random.below(2) } });
  let count = 0;
  const newId = () => `id${count++}`;
  const deltas = (type: string, fields: object) =>
    times(random.below(5), () => ({ type, ...fields, delta: text(), ...meta() }));

  function message(messageId = newId(), agent = {}) {
    const role = random.pick(['assistant', 'assistant', 'assistant', 'user']);
    return [
      { type: 'TEXT_MESSAGE_START', messageId, role, ...maybe({ name: 'N' }), ...meta(), ...agent },
      ...deltas('TEXT_MESSAGE_CONTENT', {
        messageId,
        ...maybe({ rawEvent: { prompt: 'secret' }, timestamp: 1 }),
      }),
      { type: 'TEXT_MESSAGE_END', messageId, ...meta() },
    ];
  }

  function reasoning(messageId = newId()) {
    return [
      { type: 'REASONING_START', messageId },
      { type: 'REASONING_MESSAGE_START', messageId, role: 'reasoning' },
      ...deltas('REASONING_MESSAGE_CONTENT', { messageId }),
      { type: 'REASONING_MESSAGE_END', messageId },
      { type: 'REASONING_ENCRYPTED_VALUE', subtype: 'message', entityId: messageId, encryptedValue: text() },
      { type: 'REASONING_END', messageId },
    ];
  }

  function tool(toolCallId = newId()) {
    const content = random.chance(0.8) ? text() : [{ type: 'text', text: text() }];
    return [
      {
        type: 'TOOL_CALL_START',
        toolCallId,
        toolCallName: 'f',
        ...maybe({ parentMessageId: newId() }),
        ...meta(),
      },
      ...cut(random.pick(['', '{"broken', JSON.stringify({ q: text() })])).map((delta) => ({
        type: 'TOOL_CALL_ARGS',
        toolCallId,
        delta,
        ...meta(),
      })),
      { type: 'TOOL_CALL_END', toolCallId },
      ...(random.chance(0.7) ? [{ type: 'TOOL_CALL_RESULT', messageId: newId(), toolCallId, content }] : []),
    ];
  }

  const patch = () => [
    random.pick([
      { op: 'add', path: '/list/-', value: value() },
      { op: 'replace', path: '/n', value: value() },
      { op: 'copy', from: '/n', path: '/m' },
    ]),
  ];
  const document = () => ({ n: 0, list: [], padding: 'p'.repeat(random.pick([0, 3000])) });
  const state = () => [
    ...(random.chance(0.3) ? [{ type: 'STATE_SNAPSHOT', snapshot: document() }] : []),
    ...times(3, () => ({ type: 'STATE_DELTA', delta: patch() })),
  ];
  const activity = (fields = { messageId: newId(), activityType: 'plan' }) => [
    { type: 'ACTIVITY_SNAPSHOT', ...fields, content: document() },
    { type: 'ACTIVITY_DELTA', ...fields, patch: patch() },
  ];
  const subagent = (subagentRunId = newId()) => [
    { type: 'SUBAGENT_STARTED', subagentRunId, name: 'helper' },
    ...message(newId(), { subagentRunId }),
    { type: 'SUBAGENT_FINISHED', subagentRunId },
  ];
  const asides = () => [
    { type: 'CUSTOM', name: 'note', value: value() },
    { type: 'RAW', event: { prompt: 'secret' } },
  ];

  function chunks() {
    const [type, idField, opening] = random.pick([
      ['TEXT_MESSAGE_CHUNK', 'messageId', {}],
      ['REASONING_MESSAGE_CHUNK', 'messageId', {}],
      ['TOOL_CALL_CHUNK', 'toolCallId', { toolCallName: 'f' }],
    ] as const);
    const id = { [idField]: newId() };
    return [{ type, ...id, ...opening, ...maybe({ delta: text() }), ...meta() }, ...deltas(type, maybe(id))];
  }

  const step = (stepName: string) => [
    { type: 'STEP_STARTED', stepName },
    ...weave(
      random,
      times(1 + random.below(5), () =>
        random.pick([message, message, reasoning, tool, state, activity, subagent, asides])(),
      ),
    ),
    ...times(random.below(3), chunks).flat(),
    { type: 'STEP_FINISHED', stepName },
    ...(random.chance(0.1)
      ? [{ type: 'MESSAGES_SNAPSHOT', messages: [{ id: newId(), role: 'assistant', content: text() }] }]
      : []),
  ];
  return times(random.chance(0.2) ? 2 : 1, (index) => {
    const run = { threadId: 't', runId: `r${index}` };
    const input = {
      ...run,
      messages: [{ id: newId(), role: 'user', content: 'Hi' }],
      tools: [],
      context: [{ description: 'd', value: 'secret' }],
    };
    const outcome = { type: 'interrupt', interrupts: [{ id: newId(), reason: 'confirm' }] };
    return [
      { type: 'RUN_STARTED', ...run, ...maybe({ input }) },
      { type: 'STATE_SNAPSHOT', snapshot: document() },
      ...times(1 + random.below(3), (at) => step(`step${at}`)).flat(),
      { type: 'RUN_FINISHED', ...run, ...maybe({ result: { n: 1 } }), ...maybe({ outcome }) },
    ];
  }).flat();
}
