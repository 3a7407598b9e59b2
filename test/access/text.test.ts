import assert from 'node:assert/strict';
import { test } from 'node:test';
import { decodeText, toUtf8 } from '../../core/text.ts';

const TEXT = '{"text":"é 日本 😀"}';
const utf16 = (text) => Buffer.from(text, 'utf16le');
const utf32 = (text) => Buffer.from(Uint32Array.from(text, (char: string) => char.codePointAt(0)!).buffer);

test('every Unicode encoding reads the same, with or without a mark, whatever is declared', () => {
  for (const text of [TEXT, `\uFEFF${TEXT}`]) {
    assert.equal(decodeText(Buffer.from(text)), TEXT);
    for (const bytes of [utf16(text), utf16(text).swap16(), utf32(text), utf32(text).swap32()])
      for (const charset of [undefined, 'utf-8', 'UTF-16', 'iso-8859-1'])
        assert.equal(decodeText(bytes, charset), TEXT);
  }
});

test('UTF-8 is passed on without a copy', () => {
  for (const bytes of [Buffer.from(TEXT), Buffer.from('1'), Buffer.alloc(0)])
    for (const charset of [undefined, '"UTF-8"', 'utf8', 'us-ascii'])
      assert.equal(toUtf8(bytes, charset), bytes);
});

test('a declared charset is decoded', () => {
  assert.equal(decodeText(Buffer.from([0x22, 0xe9, 0x80, 0x22]), 'windows-1252'), '"é€"');
  assert.equal(decodeText(Buffer.from([0x93, 0xfa]), 'Shift_JIS'), '日');
});

test('what cannot be decoded is refused with its cause', () => {
  assert.throws(() => toUtf8(Buffer.from('{}'), 'klingon'), {
    code: 'unsupported_encoding',
    message: /klingon/,
  });
  assert.throws(() => decodeText(Buffer.from('a\r\né', 'latin1')), {
    code: 'invalid_json',
    message: /Line 2 .*UTF-8/,
  });
  assert.throws(() => toUtf8(utf16(TEXT).subarray(0, -1)), { code: 'invalid_json', message: /UTF-16LE/ });
  assert.throws(() => toUtf8(utf32('a\ud800')), { code: 'invalid_json', message: /UTF-32LE/ });
});
