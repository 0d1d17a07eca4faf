module.exports = require('../dist/nats/index.js');
