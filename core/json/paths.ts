import { shallowValue } from './members.ts';
import { Names } from './names.ts';
import { ANY_DEPTH, CLOSE_ARRAY, CLOSE_OBJECT, JsonScanner, OPEN_ARRAY, OPEN_OBJECT } from './scanner.ts';

const INDEX = /^(?:0|[1-9]\d{0,8})$/;
const DOT = 0x2e;
const scanner = new JsonScanner();

/** A value that some path leads to, or through. */
class Place {
  /** Where the next segment begins in the paths that go on from here. */
  readonly prefixLength: number;
  readonly onward: string[] = [];
  /** The path that ends here. */
  path: string | undefined;
  /** Made only once the text goes so deep, since a path may have a hundred segments. */
  inner: { places: Map<string | number, Place>; names: Names } | undefined;
  start = -1;
  end = -1;
  /** Its items, if it is an array. */
  length: number | undefined;

  constructor(prefixLength: number) {
    this.prefixLength = prefixLength;
  }
}

/**
 * The `shallowValue` at each path that a valid text has, found in one pass. A path is a member's whole name, or
 * else names and indexes between dots, where an array also has a `length`.
 */
export function valuesAt(bytes: Buffer, paths: readonly string[]): Map<string, unknown> {
  const root = new Place(0);
  for (const path of paths) root.onward.push(path);
  scanner.begin(bytes, 0, bytes.length, ANY_DEPTH);
  locate(scanner.space(0), root);
  const values = new Map<string, unknown>();
  collect(bytes, root, values);
  return values;
}

function innerOf({ onward, prefixLength }: Place): NonNullable<Place['inner']> {
  const places = new Map<string | number, Place>();
  const names: string[] = [];
  const placeOf = (name: string): Place => {
    if (!places.has(name)) {
      names.push(name);
      places.set(name, new Place(prefixLength + name.length + 1));
      if (INDEX.test(name)) places.set(Number(name), places.get(name)!);
    }
    return places.get(name)!;
  };
  for (const path of onward) {
    let end = prefixLength;
    while (end < path.length && path.charCodeAt(end) !== DOT) end++;
    const place = placeOf(path.slice(prefixLength, end));
    if (end < path.length) place.onward.push(path);
    else place.path = path;
  }
  // These come last, so that `collect` lets a whole name win over the path that it spells.
  if (prefixLength === 0) for (const path of onward) placeOf(path).path = path;
  return { places, names: new Names(names) };
}

/** Passes the value at `index`, and notes where the wanted ones in it lie. */
function locate(index: number, place: Place | undefined): number {
  if (place === undefined) return scanner.value(index, 0);
  const opener = scanner.peek(index);
  place.start = index;
  place.length = undefined;
  if (place.onward.length === 0 || (opener !== OPEN_OBJECT && opener !== OPEN_ARRAY))
    return (place.end = scanner.value(index, 0));

  const { places, names } = (place.inner ??= innerOf(place));
  const closer = opener === OPEN_OBJECT ? CLOSE_OBJECT : CLOSE_ARRAY;
  let count = 0;
  for (index = scanner.space(index + 1); scanner.peek(index) !== closer; count++) {
    if (count > 0) index = scanner.comma(index, closer);
    let name: string | number | undefined = count;
    if (opener === OPEN_OBJECT) {
      scanner.sawEscape = false;
      const keyEnd = scanner.string(index);
      name = names.find(scanner, index, keyEnd);
      index = scanner.colon(keyEnd);
    }
    index = scanner.space(locate(index, name === undefined ? undefined : places.get(name)));
  }
  if (opener === OPEN_ARRAY) place.length = count;
  return (place.end = index + 1);
}

function collect(bytes: Buffer, outer: Place, values: Map<string, unknown>): void {
  for (const [name, place] of outer.inner?.places ?? []) {
    const { path, start, end } = place;
    if (name === 'length' && path !== undefined && outer.length !== undefined) values.set(path, outer.length);
    // Of members with one name the last counts, and nothing that was found in an earlier one.
    if (typeof name === 'number' || start <= outer.start) continue;
    if (path !== undefined) values.set(path, shallowValue(bytes, start, end));
    collect(bytes, place, values);
  }
}
