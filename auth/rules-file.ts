import { readFileSync } from 'node:fs';
import { LineCounter, parseDocument, visit } from 'yaml';
import { parseRules, type Rule } from '../core/access/rules.ts';
import { within } from '../core/access/shape.ts';
import { toUtf8 } from '../core/text.ts';

/** Reads access rules from YAML or JSON. Throws an error that names the file and the fault. */
export function loadRulesFile(path: string): Rule[] {
  return within(path, () => parseRules(parseYaml(toUtf8(readFileSync(path)).toString())));
}

function parseYaml(text: string): unknown {
  const lineCounter = new LineCounter();
  const document = parseDocument(normalizeSpace(text), { lineCounter, merge: true });
  const fault = document.errors[0] ?? document.warnings[0];
  if (fault) throw new Error(fault.message.split('\n')[0]!.replace(/:$/, ''));
  visit(document, {
    Scalar(_key, node) {
      // A legacy code page is harmless in a comment; in an id it would name someone else.
      if (node.source?.includes('\uFFFD'))
        throw new Error(
          `line ${lineCounter.linePos(node.range![0]).line} is not UTF-8; save the file as UTF-8`,
        );
      // Ids such as 007 or 1e3 are meant as they are spelt.
      if (typeof node.value === 'number') node.value = node.source;
    },
  });
  return document.toJS();
}

/** Text copied from a web page is often indented with no-break spaces. */
function normalizeSpace(text: string): string {
  return text.replace(/\r\n?/g, '\n').replaceAll('\u00A0', ' ');
}
