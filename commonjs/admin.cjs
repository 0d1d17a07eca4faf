module.exports = require('../dist/admin/index.js');
