import type { Link } from '../wire/link.ts';
import { writeStamp, type Template } from '../wire/stamp.ts';

/** Sends runs of numbered messages: prebuilt bytes, a stamp each, and one write per connection. */
export class Publisher {
  private readonly links: Link[];
  private readonly templates: Template[];
  private readonly maxTemplateBytes: number;

  /** There is a template per topic, and either one link or a link per topic. */
  constructor(links: Link[], templates: Template[]) {
    this.links = links;
    this.templates = templates;
    this.maxTemplateBytes = Math.max(...templates.map(({ bytes }) => bytes.length));
  }

  publish(firstNumber: number, count: number): void {
    const { links, templates } = this;
    const batch = Buffer.allocUnsafe(count * this.maxTemplateBytes);
    let end = 0;
    for (let lane = 0; lane < Math.min(count, links.length); lane++) {
      const start = end;
      for (let number = firstNumber + lane; number < firstNumber + count; number += links.length) {
        const { bytes, stampIndex } = templates[number % templates.length]!;
        batch.set(bytes, end);
        writeStamp(batch, end + stampIndex, number);
        end += bytes.length;
      }
      links[(firstNumber + lane) % links.length]!.write(batch.subarray(start, end));
    }
  }
}
