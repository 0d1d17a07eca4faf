import { COMMANDS } from '../commands/index.js';
import { byKey } from './config.js';
import { ALL, SETTINGS, type SettingName } from './settings.js';

/** The contents of tagwire.schema.json. */
export function configSchema(): object {
  const object = (properties: object): object => ({ type: 'object', properties, additionalProperties: false });
  const propertiesOf = (names: readonly SettingName[]): Record<string, object> => {
    const keys = [...byKey(names)];
    const refer = (name: SettingName): object => ({ $ref: `#/definitions/${name}` });
    const entries = [...new Set(keys.map(([key]) => key.split('.')[0]))].map((top) => {
      const own = keys.find(([key]) => key === top)?.[1];
      const inner = keys.filter(([key]) => key.startsWith(`${top}.`));
      const group = object(Object.fromEntries(inner.map(([key, name]) => [key.split('.')[1], refer(name)])));
      return [top, own === undefined ? group : inner.length === 0 ? refer(own) : { anyOf: [refer(own), group] }];
    });
    return Object.fromEntries(entries);
  };
  const definitions = [...byKey(ALL)].map(([key, name]) => {
    const { flag, help, kind } = SETTINGS[name];
    const [long] = /--[\w-]+/.exec(flag) as RegExpExecArray;
    const source = long.startsWith('--no-')
      ? `false is ${long}`
      : `${kind.parse && key.endsWith('Ms') ? 'in ms, ' : ''}as ${long}`;
    const description = key === 'route' ? 'as --message, --oneof or --envelope' : `${source}: ${help}`;
    return [name, { description, ...kind.schema }];
  });
  const sections = Object.entries(COMMANDS).map(([name, { settings }]) => [name, object(propertiesOf(settings))]);
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'tagwire.json',
    ...object({ $schema: { type: 'string' }, ...propertiesOf(ALL), ...Object.fromEntries(sections) }),
    definitions: Object.fromEntries(definitions),
  };
}
