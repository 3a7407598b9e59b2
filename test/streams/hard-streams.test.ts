import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { samples } from '../support/needs.ts';
import { answerOf } from './support/answer.ts';

const folder = samples('hard-streams');
const read = (name: string) => readFileSync(join(folder.path, name));
const ofType = (answer, type: string) => answer.parts.filter((part) => part.type === type);
const shapeOf = (answer) => answer.parts.map(({ step, type }) => `${step} ${type}`);

/** For the results that the samples give in words, or in the provider's own shape. */
const CHECKS = {
  'anthropic-2-messages.sse'(answer, _right, body: string) {
    const texts = [...body.matchAll(/"text_delta","text":(".*")}}/g)].map(([, json]) => JSON.parse(json!));
    assert.deepEqual([answer.status, answer.content], ['completed', texts.join('')]);
    assert.deepEqual([...new Set(ofType(answer, 'text').map(({ step }) => step))], [0, 1]);
  },
  'anthropic-glued-text.sse'(answer) {
    assert.deepEqual(shapeOf(answer), ['0 reasoning', '0 text', '0 tool', '0 text']);
    const [reasoning, , tool] = answer.parts;
    assert.ok(reasoning.signature && tool.provider_executed && tool.arguments && tool.result);
  },
  'anthropic-spliced.sse'(answer) {
    assert.deepEqual(shapeOf(answer), ['0 reasoning', '0 tool']);
    const made = answer.events.filter(({ type }) => type === 'tool.call').map((call) => call.call_id);
    assert.deepEqual([made, answer.parts[0].signature], [['toolu_second'], 'sig-second']);
  },
  'responses-apply-patch.sse'(answer, { calls: [call] }) {
    const tool = { type: 'tool', step: 0, id: call.call_id, name: 'apply_patch', arguments: call.operation };
    assert.deepEqual(answer.parts, [tool]);
  },
  'responses-image.sse'(answer, _right, body: string) {
    const image = /"result":"([^"]+)"/.exec(body)![1];
    assert.deepEqual(
      ofType(answer, 'file').map(({ url }) => url),
      [`data:image/webp;base64,${image}`],
    );
  },
  'responses-mcp-approval.sse'(answer, { calls: [{ id, name, arguments: json }] }) {
    const [tool] = ofType(answer, 'tool');
    assert.deepEqual([tool.name, tool.arguments, tool.approval], [name, JSON.parse(json), { id }]);
    assert.doesNotMatch(JSON.stringify(answer.events), /input_schema|server_url/);
  },
};

test("each provider's hard response gives its result, whole and cut at random bytes", folder, async (t) => {
  const all = Object.entries<any>(JSON.parse(read('expected.json').toString()));
  // The UI protocols are compared with their own client libraries.
  for (const [name, { http_status: status, right }] of all.filter(
    ([name]) => !/^(ai-sdk|ag-ui)/.test(name),
  )) {
    await t.test(name, () => {
      // No format reads Cohere or LangGraph.
      const { parts, calls, result, ...fields } = right.either?.[1] ?? right;
      for (const options of status === 200 ? [{}, { status }] : [{ status }]) {
        const answer = answerOf(read(name), options);
        const reasoning = ofType(answer, 'reasoning').reduce((all, { text }) => all + text, '');
        const found = { ...answer, reasoning, sources: ofType(answer, 'source').map(({ url }) => url) };
        assert.deepEqual(
          Object.fromEntries(Object.keys(fields).map((field) => [field, found[field]])),
          fields,
        );
        if (parts ?? calls ?? result) CHECKS[name](answer, right, read(name).toString());
      }
    });
  }
});
