import { connectionConformance } from '../conformance.js';

connectionConformance('builtin');
