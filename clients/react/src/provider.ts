import { PubSub, type PubSubOptions, type TokenRequest } from '@ringcast/client';
import {
  createContext,
  createElement,
  useContext,
  useEffect,
  useMemo,
  type ReactElement,
  type ReactNode,
} from 'react';
import { useLatest } from './use-latest.ts';

/** Either a client that you own, or the options for one that lives as long as the provider. */
export type RingcastProviderProps = ({ client: PubSub } | PubSubOptions) & { children?: ReactNode };

const ClientContext = createContext<PubSub | undefined>(undefined);

function OwnedClient({ children, ...options }: PubSubOptions & { children?: ReactNode }): ReactElement {
  const { url, token, transport } = options;
  const latestToken = useLatest(token);
  // An inline token function is new on every render, and must not cost a connection.
  const fixedToken = typeof token === 'function' ? undefined : token;
  // Making a client opens nothing, so one that React renders and throws away leaks nothing.
  const client = useMemo(() => {
    const fetchToken = (request: TokenRequest) =>
      typeof latestToken.current === 'function' ? latestToken.current(request) : latestToken.current;
    return new PubSub({ ...options, token: typeof token === 'function' ? fetchToken : token });
  }, [url, fixedToken, transport]);
  useEffect(() => {
    client.connect();
    return () => client.disconnect();
  }, [client]);
  return createElement(ClientContext.Provider, { value: client }, children);
}

/** Shares one connection among the hooks below it. */
export function RingcastProvider(props: RingcastProviderProps): ReactElement {
  return 'client' in props
    ? createElement(ClientContext.Provider, { value: props.client }, props.children)
    : createElement(OwnedClient, props);
}

export function useRingcast(): PubSub {
  const client = useContext(ClientContext);
  if (!client) throw new Error('Ringcast hooks need a <RingcastProvider> above them');
  return client;
}
