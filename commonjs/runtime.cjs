module.exports = require('../dist/schema/runtime.js');
