module.exports = require('../dist/zombie.js');
