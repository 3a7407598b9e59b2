import type { StreamStatus } from '@ringcast/client';

const STATUS = {
  streaming: { label: 'Streaming', tone: 'good' },
  completed: { label: 'Completed', tone: '' },
  cancelled: { label: 'Stopped', tone: 'warning' },
  failed: { label: 'Failed', tone: 'bad' },
};

export function StatusBadge({ status }: { status: StreamStatus }) {
  const { label, tone } = STATUS[status];
  return <span className={`badge ${tone}`}>{label}</span>;
}
