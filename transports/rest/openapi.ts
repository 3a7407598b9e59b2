import type { Route, RouteDoc } from '../http/route.ts';
import type { Schema } from '../schema/compile.ts';
import { FAILURE, STRING } from '../schema/shapes.ts';

/** Describes the routes from the same schemas that they validate and answer with. */
export function openApiRoute(routes: readonly Route[], version: string): Route {
  let document: string | undefined;
  return {
    method: 'GET',
    path: '/openapi.json',
    handle: (exchange) => exchange.reply(200, (document ??= JSON.stringify(describe(routes, version)))),
  };
}

function describe(routes: readonly Route[], version: string): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const { method, path, doc } of routes) {
    if (doc) (paths[path.replace(/:(\w+)/g, '{$1}')] ??= {})[method.toLowerCase()] = operation(path, doc);
  }
  return {
    openapi: '3.1.0',
    info: { title: 'Ringcast', version, license: { name: 'MIT', identifier: 'MIT' } },
    paths,
    security: [{ bearer: [] }],
    components: {
      securitySchemes: { bearer: { type: 'http', scheme: 'bearer' } },
      schemas: { Error: FAILURE },
    },
  };
}

function operation(path: string, doc: RouteDoc): object {
  const inPath = Object.fromEntries([...path.matchAll(/:(\w+)/g)].map(([, name]) => [name!, STRING]));
  const parameters = (place: string, schemas: Readonly<Record<string, Schema>> = {}): object[] =>
    Object.entries(schemas).map(([name, schema]) => ({
      name,
      in: place,
      required: place === 'path' || (doc.requiredQuery?.includes(name) ?? false),
      schema,
    }));
  return {
    summary: doc.summary,
    security: doc.open ? [] : undefined,
    parameters: [
      ...parameters('path', inPath),
      ...parameters('query', doc.query),
      ...parameters('header', doc.headers),
    ],
    requestBody: doc.body && { required: true, content: content(doc.body, doc.bodyType) },
    responses: {
      [doc.status ?? 200]: {
        description: 'Success',
        content: doc.response && content(doc.response, doc.responseType),
      },
      default: { description: 'An error', content: content({ $ref: '#/components/schemas/Error' }) },
    },
  };
}

function content(schema: Schema, type = 'application/json'): object {
  return { [type]: { schema } };
}
