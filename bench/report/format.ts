/** Three significant digits, with k and M for large numbers. */
export function short(value: number): string {
  if (!Number.isFinite(value)) return '–';
  const rounded = Number(value.toPrecision(3));
  const [divisor, suffix] =
    Math.abs(rounded) >= 1e6 ? [1e6, 'M'] : Math.abs(rounded) >= 1e4 ? [1e3, 'k'] : [1, ''];
  return (rounded / divisor).toLocaleString('en-US', { maximumSignificantDigits: 3 }) + suffix;
}

export function percent(share: number): string {
  return Number.isFinite(share) ? `${short(share * 100)}%` : '–';
}

/** A Markdown table, padded so that it also reads in a terminal. */
export function table(header: string[], rows: string[][]): string {
  const widths = header.map((title, column) =>
    Math.max(3, title.length, ...rows.map((row) => row[column]!.length)),
  );
  const line = (cells: string[]) =>
    `| ${cells.map((cell, column) => cell.padEnd(widths[column]!)).join(' | ')} |`;
  return [header, widths.map((width) => '-'.repeat(width)), ...rows].map(line).join('\n');
}
