/** ProtoJSON for the messages in schemas/: each with every field set, and with as few as it may have. */
export const SAMPLES: [string, object][] = [
  ['Two', { name: '', at: { x: 0 } }],
  [
    'Two',
    {
      name: 'é',
      at: { x: 1, y: 2 },
      level: 'HIGH',
      extrainfo: { note: 'n' },
      row: [{ cell: 1 }, { cell: 2 }],
      loose: [1, -1],
      tight: ['LOW', 'HIGH'],
      levels: { a: 'LOW' },
      picked: { x: 5 },
      '@foo bar': 'x',
      '[kinds.extra_tag]': 'tag',
    },
  ],
  ['Three', {}],
  ['Three', { asFlag: false, value: null, any: { '@type': 'x/google.protobuf.Duration', value: '1.500s' } }],
  [
    'Three',
    {
      ...{ aDouble: 1.5, aFloat: 0.1, aInt32: -1, aUint32: 4294967295, aSint32: -2, aFixed32: 3, aSfixed32: -4 },
      ...{ aInt64: '-9223372036854775808', aUint64: '18446744073709551615', aSint64: '-5', aFixed64: '6' },
      ...{ aSfixed64: '-7', aBool: true, URLPath: '/', aBytes: 'AP8=', mode: 'ON', maybe: 0, maybeInner: {} },
      inner: { line2: 'a', next: { line2: 'b' } },
      ...{ numbers: ['1', '-1'], expanded: [1, 2], inners: [{}], blobs: ['AA=='], modes: ['OFF', 'ON'] },
      ...{ byName: { a: {} }, byLong: { '-1': 'x' }, byFlag: { true: 'AQ==' }, byNumber: { 1: null, 2: [1] } },
      counts: { a: '1' },
      asInner: { line2: 'c' },
      any: { '@type': 'type.googleapis.com/kinds.Ping', sentAt: '1' },
      ...{ time: '2020-01-01T00:00:01Z', empty: {}, mask: 'a.b,c', struct: { a: [1, { b: null }] }, value: 'v' },
      ...{ list: [true], boxed: 'AQ==', texts: ['', 't'], masks: ['a'], structs: [{ a: 1 }] },
    },
  ],
  ['Edition', { needed: 0 }],
  [
    'Edition',
    {
      ...{ implicit: 1, explicit: 0, needed: 2, part: { n: 1 }, expanded: [1, 2], packed: [1, 2] },
      ...{ shut: 'SECOND', lax: 'l', strict: 's', parts: { a: { n: 2 } } },
    },
  ],
];
