const PATHS = {
  logo: 'M21.5 12A9.5 9.5 0 1 1 12 2.5M17 3.9a9.5 9.5 0 0 1 3.1 3.1M14 12a2 2 0 1 1-4 0 2 2 0 0 1 4 0',
  overview: 'M4 4v16h16M8 15l4-5 3 3 5-6',
  topics: 'M10 4 8 20M16 4l-2 16M5 9h15M4 15h15',
  tail: 'M3 12h4l3-7 4 14 3-7h4',
  publish: 'M20 4 4 10l7 3 3 7zM11 13l4-4',
  playground: 'M7 5v14l12-7z',
  pause: 'M8 5v14M16 5v14',
  stop: 'M6 6h12v12H6z',
  reload: 'M20 12a8 8 0 1 1-2.5-5.8L20 8.5M20 4v4.5h-4.5',
  tab: 'M14 4h6v6M20 4l-9 9M18 14v6H4V6h6',
  drop: 'M13 3 5 14h6l-1 7 9-11h-6z',
  theme: 'M20 12a8 8 0 1 1-16 0 8 8 0 0 1 16 0M12 4v16M15 5v14M18 7v10',
  signOut: 'M10 4H5v16h5M10 12h10M16 8l4 4-4 4',
};

export type IconName = keyof typeof PATHS;

export function Icon({ name }: { name: IconName }) {
  return (
    <svg className="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={PATHS[name]} />
    </svg>
  );
}

export function Brand() {
  return (
    <span className="brand">
      <Icon name="logo" />
      Ringcast
    </span>
  );
}
