/**
 * `ReadableStream.from`, which browsers lack. It reads no item ahead, since an error discards whatever a stream has
 * queued. `onCancel` is there because `return` waits behind a pending `next`.
 */
export function readableOf<Item>(
  items: AsyncIterator<Item> | Iterator<Item>,
  onCancel?: () => void,
): ReadableStream<Item> {
  return new ReadableStream<Item>(
    {
      async pull(controller) {
        const { done, value } = await items.next();
        if (done) controller.close();
        else controller.enqueue(value);
      },
      cancel() {
        onCancel?.();
        Promise.resolve(items.return?.()).catch(() => {});
      },
    },
    { highWaterMark: 0 },
  );
}
