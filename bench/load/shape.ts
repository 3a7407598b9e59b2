/** Who listens to what. Message number n goes to topic n % topics. One count must divide the other. */
export interface Shape {
  topics: number;
  subscribers: number;
}

export const ORGANIZATION = 'bench';

/** Names have one length, and Ringcast's default rules open them to members of the organization. */
export function topicName(topic: number): string {
  return `org.${ORGANIZATION}.t${String(topic).padStart(5, '0')}`;
}

export function topicsOf({ topics, subscribers }: Shape, subscriber: number): number[] {
  if (subscribers >= topics) return [subscriber % topics];
  return Array.from({ length: topics / subscribers }, (_, slot) => subscriber + slot * subscribers);
}

export function deliveriesPerMessage({ topics, subscribers }: Shape): number {
  return Math.max(1, subscribers / topics);
}
