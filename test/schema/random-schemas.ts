// Seeded schemas in which few names are used many times. Each field has a line of its own, and may be one that protoc
// refuses: nothing here knows its rules for scopes. Three forms on which buf and protoc differ are left out: a dotted
// name that starts with an enum's name, a default with implicit presence, and a hexadecimal default for a double.
// So is a map of enums in a file with implicit presence: if the enum is closed, buf builds it and then cannot read it.
import fc from 'fast-check';

const NAMES = ['A', 'B', 'C', 'State'];
const PACKAGES = ['', '.a', '.a.b', '.b', '.b.a'];
const DEFAULTS = {
  int32: ['-0x10', '017', '- 5', '2147483647'],
  uint64: ['18446744073709551615', '9007199254740993', '0XFF'],
  sint64: ['-9223372036854775808', '0'],
  float: ['0.1', '1e10', '-inf', '3.14159265358979', '16777217', '.5'],
  double: ['nan', '1.', '-1.5E-7', '16', '123456789012345678'],
  bool: ['true', 'false'],
  string: [String.raw`"caf\303\251"`, String.raw`'\u00e9\U0001F600' "\x41\n\"\?"`, '"é // /*"', '""'],
  bytes: [String.raw`"\0\377\xfe\a"`, '"é"', String.raw`"\u20ac"`, '"QUJD"'],
};
const FEATURES = [
  'field_presence = IMPLICIT',
  'enum_type = CLOSED',
  'repeated_field_encoding = EXPANDED',
  'message_encoding = DELIMITED',
  'utf8_validation = NONE',
];

/** Files by name, each as lines, under the package and folder `root`. */
export function randomSchema(root, seed) {
  const numbers = fc.sample(fc.noBias(fc.nat()), { seed, numRuns: 3000 });
  const below = (count) => numbers.pop() % count;
  const pick = (list) => list[below(list.length)];
  const taken = new Set();
  const types = [];
  let features = [];

  function declare(scope, depth) {
    return Array.from({ length: depth > 2 ? 0 : 1 + below(3 - depth) }, () =>
      pick(depth ? [...NAMES, 'b'] : NAMES),
    ).flatMap((name) => {
      const fullName = `${scope}.${name}`;
      if (taken.has(fullName)) return [];
      taken.add(fullName);
      const type = { name, fullName, isEnum: name === 'State' || (name === 'C' && below(2) === 0) };
      types.push(type);
      return [{ ...type, nested: type.isEnum || name === 'C' || below(4) === 0 ? [] : declare(fullName, depth + 1) }];
    });
  }

  function field(dialect, number, inOneof) {
    const target = below(3) > 0 ? pick(types) : undefined;
    const words = target?.fullName.split('.');
    const reference = words?.slice(-1 - Math.min(below(words.length + 1), below(words.length + 1)));
    const type = target
      ? (reference.length === words.length && below(2) ? '.' : '') + reference.join(pick(['.', '.', ' . ', './**/']))
      : pick(Object.keys(DEFAULTS));
    const name = `${pick(['f', 'some_field', 'Odd__name_'])}${number}`;
    const canMap = !inOneof && !(target?.isEnum && features.includes('field_presence = IMPLICIT'));
    if (canMap && below(8) === 0) return `map<${pick(['string', 'sint64'])}, ${type}> ${name} = ${number};`;
    const labels = { proto2: ['optional', 'optional', 'required'], proto3: ['', '', 'optional'] }[dialect] ?? [
      '',
      '',
      '',
    ];
    const label = inOneof ? '' : pick([...labels, 'repeated']);
    const isEdition = !dialect.startsWith('proto');
    const options = below(8) === 0 ? [`json_name = "j ${number}"`] : [];
    if (label === 'repeated' && below(2)) {
      const encoding = `features.repeated_field_encoding = ${pick(['PACKED', 'EXPANDED'])}`;
      if (!target || target.isEnum) options.push(isEdition ? encoding : `packed = ${pick([true, false])}`);
    } else if (label !== 'repeated' && dialect !== 'proto3' && below(2) && (!target || target.isEnum)) {
      options.push(`default = ${target ? `${target.name}_ONE` : pick(DEFAULTS[type])}`);
    }
    if (isEdition && label === '' && !inOneof && options.at(-1)?.startsWith('default')) {
      options.push(`features.field_presence = ${pick(['EXPLICIT', 'LEGACY_REQUIRED'])}`);
    } else if (isEdition && label === '' && !inOneof && below(2)) {
      options.push(`features.field_presence = ${pick(['EXPLICIT', 'EXPLICIT', 'IMPLICIT', 'LEGACY_REQUIRED'])}`);
    }
    return `${label} ${type} ${name} = ${number}${options.length > 0 ? ` [${options.join(', ')}]` : ''};`;
  }

  function print({ name, isEnum, nested }, dialect) {
    if (isEnum) return [`enum ${name} { ${name}_ZERO = 0; ${name}_ONE = 1; }`];
    const groups = ['optional group G = 7 { optional int32 n = 1; }', 'optional G not_a_group = 8;'];
    return [
      `message ${name} {`,
      ...[1, 2, 3].map((number) => field(dialect, number, false)),
      ...(below(3)
        ? []
        : ['oneof choice { bool yes = 4;', field(dialect, 5, true), dialect === 'proto2' ? 'group H = 6 {} }' : '}']),
      ...(dialect === 'proto2' && below(3) === 0 ? groups : []),
      ...nested.flatMap((type) => print(type, dialect)),
      '}',
    ];
  }

  const files = {};
  for (let index = 0; index < 3; index++) {
    const [scope, dialect] = [root + pick(PACKAGES), pick(['proto2', 'proto2', 'proto3', '2023', '2024'])];
    const imports = Object.keys(files).flatMap((name) => (below(4) ? `import ${pick(['', 'public '])}"${name}";` : []));
    const isEdition = !dialect.startsWith('proto');
    features = isEdition ? FEATURES.filter(() => below(3) === 0) : [];
    files[`${root}/${index}.proto`] = [
      `${isEdition ? 'edition' : 'syntax'} = "${dialect}";`,
      `package ${scope};`,
      ...imports,
      ...(dialect === '2024' ? ['enforce_naming_style = STYLE_LEGACY', 'default_symbol_visibility = EXPORT_ALL'] : [])
        .concat(features)
        .map((feature) => `option features.${feature};`),
      ...declare(scope, 0).flatMap((type) => print(type, dialect)),
    ];
  }
  return files;
}
