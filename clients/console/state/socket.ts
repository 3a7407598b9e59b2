const open = new Set<WebSocket>();

/** A WebSocket that the playground can close behind the client's back, as a bad network would. */
export class DroppableSocket extends WebSocket {
  constructor(url: string) {
    super(url);
    open.add(this);
    this.addEventListener('close', () => open.delete(this));
  }
}

export function dropConnection(): void {
  for (const socket of open) socket.close();
}
