import { afterAll } from 'vitest';
import { cleanUp, isolateEnvironment } from './scratch.js';

isolateEnvironment();
afterAll(cleanUp);
