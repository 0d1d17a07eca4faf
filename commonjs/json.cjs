module.exports = require('../dist/schema/web-json.js');
