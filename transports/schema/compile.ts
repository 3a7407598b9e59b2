import { Ajv, type ErrorObject, type ValidateFunction } from 'ajv';
import fastJson from 'fast-json-stringify';
import { isRecord } from '../../core/access/shape.ts';
import { type ErrorCode, RingcastError } from '../../core/errors.ts';
import { tooDense, UNBUILT } from '../../core/json/command.ts';

export type Schema = Readonly<Record<string, unknown>>;

/** No control character, and no half of a surrogate pair. */
export const LABEL_PATTERN = '^[^\\p{Cc}\\p{Cs}]*$';

const options = { allowUnionTypes: true, validateSchema: false, strictNumbers: true };
const exact = new Ajv(options);
const coercing = new Ajv({ ...options, coerceTypes: true });

// Schemas are compiled on first use: a shard that never sees a frame does not pay for it at start.

/** Returns a function that passes a value of the schema through, and otherwise throws, naming the field. */
export function validator<Value>(
  schema: Schema,
  code: ErrorCode = 'invalid_message',
): (value: unknown) => Value {
  return checked(exact, schema, code);
}

/** The same for query parameters, whose strings it converts in place. */
export function queryValidator<Value>(schema: Schema): (value: unknown) => Value {
  return checked(coercing, schema, 'invalid_request');
}

export function serializer(schema: Schema): (value: object) => string {
  let stringify: ((value: object) => string) | undefined;
  return (value) => (stringify ??= fastJson(schema as unknown as fastJson.Schema))(value);
}

function checked<Value>(ajv: Ajv, schema: Schema, code: ErrorCode): (value: unknown) => Value {
  let validate: ValidateFunction | undefined;
  return (value) => {
    validate ??= ajv.compile(schema);
    if (validate(value)) return value as Value;
    const error = validate.errors![0]!;
    const name = error.instancePath.slice(1);
    throw isRecord(value) && value[name] === UNBUILT
      ? tooDense(name)
      : new RingcastError(code, describe(error));
  };
}

function describe({ instancePath, keyword, params, message }: ErrorObject): string {
  const path = instancePath.slice(1, 200).replaceAll('/', '.');
  const child = (name: unknown): string =>
    JSON.stringify(`${path && `${path}.`}${String(name).slice(0, 80)}`);
  if (keyword === 'required') return `${child(params.missingProperty)} is required`;
  if (keyword === 'additionalProperties') return `${child(params.additionalProperty)} is not a known field`;
  if (keyword === 'pattern' && params.pattern === LABEL_PATTERN)
    return `${JSON.stringify(path)} may not contain control characters`;
  return `${path ? JSON.stringify(path) : 'The value'} ${message}`;
}
